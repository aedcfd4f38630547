"""How the household sees and steers the EMS: the page, the JSON API and Home Assistant."""
