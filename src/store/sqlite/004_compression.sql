-- Where this is set, `head` is empty. store/envelopes.rs says how a payload is marked as compressed.
ALTER TABLE events ADD COLUMN compressed_head BLOB;

-- A head is rewritten to erase what it said, so the compressed one must go too.
CREATE TRIGGER head_replaced AFTER UPDATE OF head ON events WHEN new.head <> '' BEGIN
    UPDATE events SET compressed_head = NULL WHERE seq = new.seq;
END;
