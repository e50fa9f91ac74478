"""The name server: it hears the other sites, and has gdnsd answer by what it hears."""
