"""The foregrounds behind the ILC residuals of sriniraghunathan/CMB-S4_DRAFT."""

from flatrec.curves.reading import read_curve
from flatrec.foregrounds.model import Foregrounds


def draft_foregrounds(folder):
    """`folder` is bands/draft in the reference data."""
    template = f"{folder}/george15_150GHz_Dl.txt:tSZ"
    l, tsz = read_curve(template)
    radio = 1.0053
    return Foregrounds.of(
        {
            "model": "none",
            "tsz": tsz[l == 3000].item(),
            "tsz_template": template,
            "cib_poisson": 9.4152,
            "cib_poisson_beta": 1.505,
            "cib_clustered": 3.3673,
            "cib_slope": 0.8,
            "cib_beta": 2.51,
            "cib_temperature": 20,
            "cib_polarization": 0.02,
            "radio": radio,
            "radio_ee": 0.03**2 * radio,
            "radio_beta": -2.9,  # −0.9 in flux
            "radio_max_ghz": 230,
        }
    )
