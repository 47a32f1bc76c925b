# PyMC 5 compiles hundreds of small C++ files in a test run, and most of the time goes on parsing
# the same headers. Precompile those and skip optimising: `quick_c PYTHON FOLDER`.
quick_c() {
  local header=$2/headers.h flags="-march=native -fno-math-errno" includes
  mkdir -p "$2"
  printf '#include <%s>\n' Python.h iostream math.h vector algorithm \
    numpy/arrayobject.h numpy/arrayscalars.h numpy/npy_math.h >"$header"
  includes=$("$1" -c "import numpy, sysconfig
print('-I' + numpy.get_include(), '-I' + sysconfig.get_path('include'))")
  # shellcheck disable=SC2086
  g++ -x c++-header -g -g0 -fPIC -fvisibility=hidden $flags $includes \
    -DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION "$header"
  export PYTENSOR_FLAGS="cmodule__remove_gxx_opt=True,gcc__cxxflags=$flags -g0 -include $header"
}
