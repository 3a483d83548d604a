# Hillford is an invented town, planned on its EPANET model. The model gives the tanks, pumps and demands,
# and this file adds only limits, rules and prices.
#
#   Works --Works1, Works2--> Low zone (Reservoir) --Booster--> High zone (Tower)
#                                |
#                               PRV --> Riverside
#
# Try it:  pump-planner plan config/hillford.yaml
# docs/guides/epanet.md starts from here.
format: 1
site: hillford
timezone: Europe/London
currency: GBP
horizon: {start: "00:00", hours: 24, step_minutes: 60}

hydraulics:
  model: hillford.inp
  min_pressure_m: {default: 20, Hospital: 35}

# The reserve for fires stays in the tanks. Each ends the day at least as full as it began.
reservoirs:
  Reservoir: {min_m: 1.5}
  Tower: {min_m: 1.5}

pumps:
  Works1: {max_starts: 3}
  Works2: {max_starts: 3}
  Booster: {max_starts: 4, speeds: [0.9, 1]}

# A daily profile, valid on any date.
inputs:
  tariff: {csv: hillford-tariff.csv, unit: GBP/kWh}

# The rest is read only by `pump-planner run`.
schedule: {plan_at: "14:00"}
mqtt: {host: 127.0.0.1, port: 1883}
metrics: {host: 127.0.0.1, port: 9815}
