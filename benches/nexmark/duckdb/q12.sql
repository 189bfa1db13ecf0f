-- The windows depend on the clock, so only each bidder's total can be checked.
SELECT bidder, count(*) AS bids FROM bid GROUP BY bidder
