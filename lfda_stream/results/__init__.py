"""From the results in a store to tables: following across shards, gathering, status, columns and files."""
