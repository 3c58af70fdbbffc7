"""The versions of the package and of the files that it writes."""

VERSION = "0.2.0"

#: Written as ZOGYFMT in every file. Raise it, and add a migration, when a layout changes.
FORMAT_VERSION = 1
