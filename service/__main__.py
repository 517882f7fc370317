import sys

from tickspill.service.cli import main

sys.exit(main())
