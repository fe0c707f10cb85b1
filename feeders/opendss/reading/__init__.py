"""From a script to a network: compiling, mending, querying, and finding why it fails."""
