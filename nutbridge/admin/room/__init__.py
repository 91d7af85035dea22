"""Several hosts on one UPS: who should be logged in to upsd, who is, and how they reach it."""
