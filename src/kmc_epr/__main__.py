from kmc_epr.cli import main

raise SystemExit(main())
