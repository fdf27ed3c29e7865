"""How well a validation has measured what it judges. Its verdict allows for the errors, so large ones would pass."""


def power_error(entry):
    """Of an estimator's entry in the summary, or of its curl's: the largest in a bin, over the power with its noise."""
    return abs(entry["auto_error"] / (entry["signal"] + entry["n0"] + entry["n1"])).max()


def response_error(entry):
    """In the best bin, since noise swamps the response at high L."""
    return entry["response_error"].min()


def worst(error, validation):
    """That `error`, for the estimator with the largest."""
    return max(map(error, validation.summary["estimators"].values()))
