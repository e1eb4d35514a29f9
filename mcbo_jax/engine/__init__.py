"""The plan, the step, the loop, runs, devices, compiled programs and the result. Private."""
