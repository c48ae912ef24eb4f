"""What happens to the kestrels if immigration stops? The figure is written to kestrel_forecast.png."""

import popdyn

fit = popdyn.build_model("kestrel").fit(seed=1)
scenarios = {"no immigration": popdyn.Scenario(immigration=False)}
forecast = fit.project(years=20, scenarios=scenarios, threshold=10, seed=1)
print(forecast)
popdyn.plots.forecast(forecast).savefig("kestrel_forecast.png", dpi=110)
