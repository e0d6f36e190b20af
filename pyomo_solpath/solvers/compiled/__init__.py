"""A model as matrices, solved again and again by highspy or clarabel."""
