"""`TrendAndSeason`: a local level and slope, on a series with its seasons taken out."""
