$heading
#
#   pump-planner check site.yaml    says how the model was understood, and what is doubtful in it
#   pump-planner plan site.yaml     prints tomorrow's plan
#
# A line that begins with "#: " is an optional setting: remove those three characters to use it.
format: 1
site: $site
timezone: UTC                     # put the site's own here, such as Europe/Berlin
currency: EUR                     # that of the prices
horizon: {start: "$start", hours: 24, step_minutes: $plan_minutes}   # the model's clock begins at $start
display: $display

hydraulics:
$hydraulics

# Each tank ends the day at least as full as it began, unless end_min_$level says otherwise.
# Add min_$level for the reserve that must stay in it, and margin_$level as room for forecast error.
reservoirs:
$reservoirs

# The plan replaces each pump's own controls. A pump takes max_starts: 3, min_run_minutes: 120,
# speeds: [0.8, 0.9, 1], or automatic: true to leave it to those controls.
pumps:
$pumps
$valves$demands
$inputs
  #: levels: {mqtt: "scada/{name}/level", unit: $level, max_age_minutes: 30}

solver: {time_limit_seconds: $seconds}

# The rest is read only by `pump-planner run`.
schedule: {plan_at: "14:00"}
mqtt: {host: 127.0.0.1, port: 1883}
metrics: {host: 127.0.0.1, port: 9815}
