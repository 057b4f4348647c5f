"""The response: its models, the ways to build one, and the public class."""
