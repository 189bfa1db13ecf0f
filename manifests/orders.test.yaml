version: 1

cases:
  an order is paid if its payment comes within 15 minutes:
    records:
      orders:
        - &order {id: 1, customer: c-1, cents: 1250, placed_at: 2024-05-01T10:00:00Z}
        - {<<: *order, id: 2}
        - {<<: *order, id: 3}
      payments:
        - {order_id: 1, method: card, paid_at: 2024-05-01T10:15:00Z}
        - {order_id: 2, method: card, paid_at: 2024-05-01T10:15:01Z}
    expect:
      paid:
        - {id: 1, cents: 1250, method: card, paid_at: 2024-05-01T10:15:00Z}
      unpaid:
        - {id: 2}
        - {id: 3}

  a payment that names no order pays for none:
    records:
      orders:
        - *order
      payments:
        - {order_id: null, method: transfer, paid_at: 2024-05-01T10:01:00Z}
    expect:
      paid: []
      unpaid:
        - {id: 1}

  the wait is a parameter:
    params: {wait: 1h}
    records:
      orders:
        - *order
      payments:
        - {order_id: 1, method: transfer, paid_at: 2024-05-01T10:45:00Z}
    expect:
      paid:
        - {id: 1, method: transfer}
      unpaid: []

  revenue is exact to the cent:
    records:
      orders:
        - {<<: *order, items: [{sku: tea, qty: 1, price: 19.99}, {sku: mug, qty: 3, price: 1.10}]}
        - {<<: *order, id: 2, items: [{sku: tea, qty: 1, price: 5.01}, {sku: tea, qty: 1, price: 4.35}]}
      payments: []
    expect:
      revenue:
        - {sku: tea, units: 3, revenue: 29.35, buyers: 1}
        - {sku: mug, units: 3, revenue: 3.30, buyers: 1}
