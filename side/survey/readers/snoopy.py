"""SNooPy's text format: `name z ra dec`, then a `filter X` line above each block of time, mag and error."""

from side.errors import SideError
from side.survey.facts import light_curve
from side.survey.lightcurve import LightCurve
from side.survey.readers.photometry import photometry
from side.survey.readers.text import check_name, parse_number


def parse_snoopy(lines: list[str], origin: str) -> LightCurve:
    """Read one file. Times stay on the file's own clock. It has no MWEBV, peak or cosmological redshift."""
    content = [
        (f"{origin}, line {n}", words) for n, line in enumerate(lines, 1) if (words := line.split("#")[0].split())
    ]
    start = next(i for i, (_, words) in enumerate(content) if words[0].lower() == "filter")
    where, title = content[max(start - 1, 0)]
    if start == 0 or len(title) < 4:
        raise SideError(f"{where}: a SNooPy file starts with 'name z ra dec'. Add that line.")
    rows, places, band = [], [], ""
    for place, words in content[start:]:
        if words[0].lower() == "filter" and len(words) == 2:
            band = words[1]
        elif len(words) < 3:
            raise SideError(f"{place}: expected 'filter NAME' or 'time mag error'. Mend or remove the line.")
        else:
            rows.append([band, *words[:3]])
            places.append(place)
    columns = {name: [row[i] for row in rows] for i, name in enumerate(("band", "mjd", "mag", "mag_err"))}
    points = photometry(columns, places.__getitem__, origin)
    facts = {"z": parse_number(title[-3], where, "the redshift")}
    return light_curve(check_name(" ".join(title[:-3]), where), points, facts, survey="SNooPy", origin=origin)
