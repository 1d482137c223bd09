"""`python -m jfluid`."""

from jfluid.cli import main

raise SystemExit(main())
