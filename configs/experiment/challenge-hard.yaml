# @package _global_
# Simulated discs, many with more holes and thinner walls than the teaching discs. They have no beam hardening.
name: challenge-hard
datasets: [discs]
arcs: [90, 60, 40, 30]
noises: [0.002]
fan: true
count: 16
reference: false
methods:
  - {method: cascade@discs, hardening: false}
