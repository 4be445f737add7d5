"""What bench/speed.py times. Each imports jaxsens late, since it may be an earlier release's."""
