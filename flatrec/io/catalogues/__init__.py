"""Catalogues of objects, as surveys publish them."""
