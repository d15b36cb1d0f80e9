import sys

from jax_smoo._app.cli import main

sys.exit(main())
