"""Files: design stores, model stores, tables and the terms that expand them."""
