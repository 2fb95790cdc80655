"""The paper's episodes, observations and rewards, and the Gymnasium environments."""
