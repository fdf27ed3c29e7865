"""Which of a result's settings its report lists. Headers keep them all, since campaigns are known by them."""

from flatrec.options.declare import Settings

_OFF_AT_ZERO = ("lx_min", "ly_min", "knee_t", "knee_p", "pixel_window")


def those_with_a_part(settings: Settings) -> Settings:
    estimators = str(settings.get("estimator", ""))
    has_part = {
        **{name: settings.get(name) for name in _OFF_AT_ZERO},
        "slope_t": settings.get("knee_t"),
        "slope_p": settings.get("knee_p"),
        "lmax_magnification": "hybrid" in estimators,
        "shared_noise": "cleaned" in estimators and "cleaned_cross" not in settings,
        "filter": settings.get("footprint") != "periodic",
    }
    return {name: value for name, value in settings.items() if has_part.get(name, True)}
