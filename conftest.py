import os

os.environ.setdefault("MPLBACKEND", "agg")
# Test workers share few cores, on which spinning BLAS threads only slow each other down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
