# @package _global_
# The teaching discs of the Helsinki Tomography Challenge 2022, at six start angles.
name: challenge
datasets: [teaching]
arcs: [90, 80, 70, 60, 50, 40, 30]
count: 6
methods: [auto@discs]
