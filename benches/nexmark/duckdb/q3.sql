SELECT name, city, state, auction.id AS auction
FROM auction JOIN person ON seller = person.id
WHERE category = 10 AND upper(state) IN ('OR', 'ID', 'CA')
