# A made-up network to replace with your own. After each change:
#
#   pump-planner check site.yaml    says what is wrong, and how the inputs were read
#   pump-planner plan site.yaml     prints tomorrow's plan
#
#   Borehole -> Clearwell --HighLift--> Tower --Booster--> HillTank
#                                         |                   |
#                                        Town                Hill
#
# A line that begins with "#: " is an optional setting: remove those three characters to use it.
format: 1
site: my-site                     # appears in MQTT topics and metrics
timezone: Europe/Berlin           # every time of day here is on this clock
currency: EUR
horizon: {start: "00:00", hours: 24, step_minutes: 60}

reservoirs:
  Clearwell:
    min_m3: 150                   # limits hold at the end of every step
    max_m3: 1200
    initial_m3: 700               # used where no level is measured
    end_min_m3: 450               # without it, the cheapest plan ends the day at min_m3
  Tower:
    min_m3: {default: 200, "05:00-07:00": 500}    # a limit is a number, or a table by time
    max_m3: 1000
    initial_m3: 500
    end_min_m3: 450
    #: margin_m3: 50              # room for forecast error, given up before any limit is
    #: area_m2: 200               # turns a level in metres into a volume
  HillTank: {min_m3: 80, max_m3: 400, initial_m3: 200, end_min_m3: 170}

pumps:
  HighLift:
    from: Clearwell               # without it, the source is unlimited
    to: Tower
    power_station: Works
    states:                       # off, then each combination of pumps that the station can run
      - {flow_m3h: 0, power_kw: 0}
      - {flow_m3h: 110, power_kw: 30}
      - {flow_m3h: 200, power_kw: 60}
    max_starts: 4
    min_run_minutes: 120
    #: min_rest_minutes: 60
    #: start_cost: 1.5
  Booster:
    from: Tower
    to: HillTank
    states:
      - {flow_m3h: 0, power_kw: 0}
      - {flow_m3h: 60, power_kw: 15}

wells:
  Borehole: {to: Clearwell, flow_m3h: 90}
  #: Spare: {to: Clearwell, max_m3h: 40, switch_at: ["06:00", "22:00"], daily_max_m3: 500, kwh_per_m3: 0.3}

demands:                          # each needs a column of its name in the demand input
  Town: {from: Tower}
  Hill: {from: HillTank}

power_stations:
  Works:
    max_kw: {default: 80, "17:00-20:00": 40}

#: outages:
#:   - {element: Booster, from: "2030-01-15 08:00", until: "2030-01-15 12:00"}

# Point these at the files that you have, or at a topic: {mqtt: site/tariff, unit: EUR/MWh}.
inputs:
  demand: {csv: demand.csv, unit: m3/h}
  tariff: {csv: tariff.csv, unit: EUR/kWh}
  #: levels: {mqtt: "scada/{name}/level", unit: m3, max_age_minutes: 30}

# Rates by the calendar. They are added to inputs.tariff, or stand alone if you remove that.
#: contract:
#:   price: 0.04
#:   rates:
#:     - {price: 0.07, hours: "07:00-22:00", days: mon-fri}

# The rest is read only by `pump-planner run`.
schedule: {plan_at: "14:00"}
mqtt: {host: 127.0.0.1, port: 1883}
metrics: {host: 127.0.0.1, port: 9815}
