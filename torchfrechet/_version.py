"""The package's version, as its installer recorded it."""

from importlib.metadata import PackageNotFoundError, version

try:
    VERSION = version("torchfrechet")
except PackageNotFoundError:  # run from a checkout that is not installed
    VERSION = "unknown"
