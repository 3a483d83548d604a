# The demo's network: Sopron, as in config/sopron-free-well.yaml. The demo adds the ports and the store.
format: 1
site: sopron
timezone: Europe/Budapest
currency: EUR
reservoirs:
  R0: {min_m3: 100, max_m3: 2000, initial_m3: 1700, end_min_m3: 1600, end_max_m3: 1800}
  R1: {min_m3: 100, max_m3: 3600, initial_m3: 200, end_min_m3: 100, end_max_m3: 300}
  R2: {min_m3: 100, max_m3: 2000, initial_m3: 1800, end_min_m3: 1700, end_max_m3: 1900}
pumps:
  P0:
    from: R0
    to: R1
    power_station: E0
    states: [{flow_m3h: 0, power_kw: 0}, {flow_m3h: 100, power_kw: 55}, {flow_m3h: 420, power_kw: 110}]
  P1:
    from: R1
    to: R2
    power_station: E0
    states: [{flow_m3h: 0, power_kw: 0}, {flow_m3h: 320, power_kw: 110}, {flow_m3h: 550, power_kw: 200}]
wells:
  W0: {to: R0, min_m3h: 0, max_m3h: 500, initial_m3h: 330, switch_at: ["08:00", "14:00", "18:00", "21:00"]}
demands:
  D0: {from: R1}
  D1: {from: R2}
power_stations:
  E0: {max_kw: 300}
inputs:
  demand: {csv: demand.csv, unit: m3/h}
  tariff: {csv: tariff.csv, unit: EUR/kWh}
  levels: {mqtt: "scada/{name}/level", unit: m3}
schedule: {plan_at: "14:00"}
logging: {level: error}
