"""The paper's recurrent network, and how it learns from a teacher."""
