"""One file for each method: its formula, then its public class."""
