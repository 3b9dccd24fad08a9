-- Decides which partition a delivery is in. See outbox.rs.
ALTER TABLE deliveries ADD subject_hash smallint;
