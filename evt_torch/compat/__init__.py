"""All that exists only for earlier releases: their paths, their formats and their names.

| module | job | reached from |
|---|---|---|
| `paths` | modules and classes under the names that they once had | the package's face |
| `members` | methods and properties that the package no longer needs | the package's face |
| `pickles` | objects that were pickled with other attributes | the package's face |
| `layouts`, `provenance`, `matches` | heads in earlier formats | loading |
| `deprecation` | the warning, and one deprecated attribute | `as_prepare` |
"""
