"""From what the user typed to planned shards: `inputs` finds the files, `assign` shards them, `estimate` costs them."""
