"""A model beside the replay of its trace."""
