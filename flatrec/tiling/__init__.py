"""Wide maps and whole spheres, as flat tiles that are joined on the sphere."""
