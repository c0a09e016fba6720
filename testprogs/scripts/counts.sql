-- Takes SQLite through an index, a rollback and a window function.
CREATE TABLE items(number INTEGER PRIMARY KEY, word TEXT);
WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 3000)
INSERT INTO items SELECT n, printf('word%d', n * n % 97) FROM numbers;
CREATE INDEX by_word ON items(word);
BEGIN;
DELETE FROM items WHERE number % 3 = 0;
ROLLBACK;
SELECT word, count(*), sum(count(*)) OVER (ORDER BY word) FROM items GROUP BY word;
