format_version: 1
key: null
axes: null
association: order
error_variance: null
noise_power: null
noise_power_dbm: null
name: stored
methods:
- method: rzf
  label: =rzf
  options: {}
  robust: true
- method: priced
  label: null
  options:
    rounds: 2
  robust: true
setting: error
values:
- 0.0
- 0.1
panel_setting: cells
panel_values:
- 1
- 2
metrics:
- rate
- ee
scenario:
  class_path: torchia.channels.Rayleigh
  init_args:
    cells: 3
    users: 2
    receive_antennas: 2
    transmit_antennas: 4
    error: 0.05
    noise_power: 1.0
    speed_kmh: 5.0
    carrier_hz: 2000000000.0
    slot_seconds: 0.001
    delay: 0
    angular_spread_deg: null
    cross_gain_db: 0.0
file: null
error: null
max_power_dbm: 42.0
streams: 1
rounds: null
outer_dim: null
objective: null
power_model:
  amplifier_efficiency: 0.39
  antenna_power: 1.0
  site_power: 10.0
error_radius: 0.05
draws: 4
slots: 1
warm_up: 0
seed: 0
chunk_size: 2
log_x: false
fuse: false
device: auto
output: runs
