"""How many males must be released each year to keep the risk of fewer than 10 breeding males, at any time
in 50 years, under 5%?

Give the path of the authors' data file; without it the simulated example is used.
"""

import sys

import popdyn

model = popdyn.build_model("falcon", *sys.argv[1:2], variant="ipm-by-origin")
print(*model.remarks, sep="\n")
plans = {str(n): popdyn.Scenario(release={"first:hacked": n}) for n in (10, 20, 40, 80, 160, 320, 640)}
forecast = model.fit(seed=1).project(
    years=50, scenarios=plans, stages="breeder", threshold=10, covariates={"manage": "after"}, seed=1
)
print(forecast)

risk = forecast.risk.to_pandas().rename(index={"baseline": "0"})
enough = risk.index[risk.iloc[:, -1] < 0.05]
print(
    f"\nOf these plans, {enough[0] + ' males a year is the least that' if len(enough) else 'none'} is enough."
)
print(f"The first year, before any released male can breed, alone has a risk of {risk.iloc[0, 0]:.1%}.")
