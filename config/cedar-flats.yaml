# A made-up US district on a commercial time-of-use tariff with three demand charges.
# docs/guides/bill.md walks through it.
format: 1
site: cedar-flats
timezone: America/Los_Angeles
currency: USD
display: {volume: MG, flow: gpm}

reservoirs:
  Clearwell: {min_mg: 0.1, max_mg: 0.5, initial_mg: 0.3, end_min_mg: 0.3}
  Hilltop: {min_mg: 0.4, max_mg: 1.5, initial_mg: 0.9, end_min_mg: 0.9}

wells:
  Wellfield: {to: Clearwell, max_gpm: 1400, power_station: Works, kwh_per_m3: 0.15}

pumps:
  HighLift:
    from: Clearwell
    to: Hilltop
    power_station: Works
    states:
      - {flow_gpm: 0, power_kw: 0}
      - {flow_gpm: 1100, power_kw: 75}
      - {flow_gpm: 2000, power_kw: 150}

demands:
  Town: {from: Hilltop}

power_stations:
  Works:
    demand_charges:
      - {per_kw: 19.2}                                                       # at any time
      - {per_kw: 19.17, hours: "16:00-21:00", days: mon-fri, months: jun-sep}   # summer peak
      - {per_kw: 4.1, hours: ["14:00-16:00", "21:00-23:00"], days: mon-fri, months: jun-sep}
    other_load: 25                                # the treatment plant and the office, in kW
    generation: {csv: cedar-flats-solar.csv, unit: kW}
    export_price: 0.04

contract:
  price: 0.12
  holidays: [2026-07-03]
  rates:
    - {price: 0.21, hours: "16:00-21:00", days: mon-fri, months: jun-sep}
    - {price: 0.16, hours: "14:00-23:00", days: mon-fri, months: jun-sep}

baseline:   # today the pump follows a level switch
  HighLift: {on_below_mg: 0.9, off_above_mg: 1.2}

inputs:
  demand: {csv: cedar-flats-demand.csv, unit: gpm}

solver: {time_limit_seconds: 10}
