"""Every reading of this machine's time goes through here, so that a test can move it.

Call these as `clock.monotonic()`, and never import them by name. `ChainClock` has the chain's time.
"""

import time

monotonic = time.monotonic
wall = time.time
processor = time.process_time
sleep = time.sleep
