# The paper's network. It gives no cross-cell gain, so each figure has a panel for two.
scenario:
  class_path: Rayleigh
  init_args: {cells: 3, users: 4, receive_antennas: 2, transmit_antennas: 8, error: 0.05, speed_kmh: 5}
max_power_dbm: 42
panel_setting: cross_gain_db
panel_values: [0, -10]
draws: 128
output: runs/paper
methods:  # Each WMMSE has the better of its two starts.
  - paper
  - {method: chen_lau, label: Chen and Lau}
  - {method: trace_quotient, label: trace quotient}
  - priced
  - learned
  - {method: wmmse, label: WMMSE for efficiency, options: {rounds: 200, start: mmse}}
  - {method: wmmse, label: WMMSE for rate, options: {rounds: 200, objective: rate, start: singular}}
