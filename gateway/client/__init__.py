"""The sending end of the command channel: it signs and sends commands, and follows their results."""
