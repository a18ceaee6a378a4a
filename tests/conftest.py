import os
import signal

os.environ.setdefault("MPLBACKEND", "Agg")
# scikit-learn 1.6 cannot list its estimator checks without this.
os.environ.setdefault("SCIPY_ARRAY_API", "1")
# The tests run in parallel, where BLAS's own threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

# A shell that runs the tests in the background has them ignore Ctrl-C, which some of them send.
signal.signal(signal.SIGINT, signal.default_int_handler)

from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
