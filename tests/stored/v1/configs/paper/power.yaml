# Figures 2 and 3.
extends: _shared.yaml
name: power
setting: max_power_dbm
values: [22, 26, 30, 34, 38, 42, 46]
