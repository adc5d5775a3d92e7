"""`python -m hpsgpu`."""

from .cli import main

raise SystemExit(main())
