# A part of the Sopron (Hungary) waterworks, with the well at a fixed flow. The cheapest day costs 5830.
# The figures are from Bene and Selek, "Water network operational optimization: Utilizing symmetries in
# combinatorial problems by dynamic programming" (2012). The 100 m3/h and 200 kW follow its equation 20.
#
#   well W0 -> R0 --P0--> R1 --P1--> R2
#                         |          |
#                         D0         D1
#
# Try it:  pump-planner plan config/sopron.yaml
# Every key is described in docs/reference/site-file.md.
format: 1
site: sopron
timezone: Europe/Budapest
currency: EUR
horizon: {start: "00:00", hours: 24, step_minutes: 60}

# The end limits bring each reservoir back to about where it began, so that no day borrows from the next.
# With R0's min_m3 at 1000 the day costs 5920, at 1600 it costs 6115, and at 1700 no plan keeps all limits.
reservoirs:
  R0: {min_m3: 100, max_m3: 2000, initial_m3: 1700, end_min_m3: 1600, end_max_m3: 1800}
  R1: {min_m3: 100, max_m3: 3600, initial_m3: 200, end_min_m3: 100, end_max_m3: 300}
  R2: {min_m3: 100, max_m3: 2000, initial_m3: 1800, end_min_m3: 1700, end_max_m3: 1900}

# A station is in one state for a whole step. The first state is off.
pumps:
  P0:
    from: R0
    to: R1
    power_station: E0
    states:
      - {flow_m3h: 0, power_kw: 0}
      - {flow_m3h: 100, power_kw: 55}
      - {flow_m3h: 420, power_kw: 110}
  P1:
    from: R1
    to: R2
    power_station: E0
    states:
      - {flow_m3h: 0, power_kw: 0}
      - {flow_m3h: 320, power_kw: 110}
      - {flow_m3h: 550, power_kw: 200}

wells:
  W0: {to: R0, flow_m3h: 330}

demands:
  D0: {from: R1}
  D1: {from: R2}

# Both stations share one supply, which cannot carry them both at full flow.
power_stations:
  E0: {max_kw: 300}

# Both files are daily profiles, valid on any date. A unit in a file's header wins over `unit`.
inputs:
  demand: {csv: sopron-demand.csv, unit: m3/h}
  tariff: {csv: sopron-tariff.csv, unit: EUR/kWh}

# The rest is read only by `pump-planner run`.
schedule: {plan_at: "14:00"}
mqtt: {host: 127.0.0.1, port: 1883}
metrics: {host: 127.0.0.1, port: 9815}
