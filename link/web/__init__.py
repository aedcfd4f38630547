"""What the web pages share: the server, its guard and login, and charts."""
