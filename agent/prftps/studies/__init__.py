"""Statistics on the sites' pooled rows. The paper's half needs nothing from here."""
