"""The settings that a loop's table gives in its comments."""

import re

from cosmicloops.support.table_cells import with_plain_exponent

# A comment such as "rounding=1e-06", "scale=12.9" or "Scale: 12.9". A decimal comma is kept, to be refused.
_SETTING = re.compile(r"#[ \t\"]*(rounding(?=\W*?=)|(?i:scale))\W*?[=:][ \t]*(\d+,\d[\w+-]*|[\w.+-]*)")


def settings_in_comments(text: str) -> dict[str, str]:
    """Those of comments such as `# scale=12.9` near the top of a table."""
    found = {name.lower(): with_plain_exponent(value) for name, value in _SETTING.findall(text[:10_000])}
    if found.get("scale", "")[:1].isalpha():  # It is some other program's comment, such as scale=log.
        del found["scale"]
    return found
