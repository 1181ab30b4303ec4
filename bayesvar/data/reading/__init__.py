"""Files as publishers and spreadsheets write them, to dated tables."""
