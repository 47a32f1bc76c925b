"""Sample the eight schools model (Rubin, 1981), thin it, and compare before and after."""

import pymc as pm

import pymc_stein


def main():
    with pm.Model(coords={"school": list("ABCDEFGH")}):
        mu = pm.Normal("mu", 0, 5)
        tau = pm.HalfCauchy("tau", 5)
        z = pm.Normal("z", dims="school")
        theta = pm.Deterministic("theta", mu + tau * z, dims="school")
        errors, effects = [15, 10, 16, 11, 9, 11, 10, 18], [28, 8, -3, 7, -1, 1, 18, 12]
        pm.Normal("effect", theta, errors, observed=effects, dims="school")

        idata = pm.sample(chains=4, target_accept=0.95, random_seed=1, progressbar=False)
        thinned = pm.stein_thin(idata, draws=200)

    print(pymc_stein.summary(thinned, idata, var_names="~z").round(2).to_string())


if __name__ == "__main__":
    main()
