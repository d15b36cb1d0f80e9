"""What XLA's compilers for an H100 and a TPU v5e make of the library's loops, without the devices.

Start it with `experiments/accelerators/run`. Nothing runs on an accelerator, so it tells no time.
"""
