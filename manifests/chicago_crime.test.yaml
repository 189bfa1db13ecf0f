# In the sample's table of codes, 701 and 702 are thefts, which are index crimes, and 48X is a battery, which is not.
version: 1

cases:
  crimes are counted by month, kind and district:
    records:
      - 1,2024-01-30T10:00:00Z,0701,True,False,3.0,49.0,41.9,-87.6
      - 2,2024-01-31T10:00:00Z,702,False,True,3.0,49.0,41.9,-87.6
      - 3,2024-02-01T10:00:00Z,48X,False,False,3.0,49.0,41.9,-87.6
      - 4,2024-02-01T11:00:00Z,9999,False,False,3.0,49.0,41.9,-87.6
    expect:
      crime_stats:
        - month: 2024-01
          primary_description: THEFT
          district: 3
          total_crimes: 2
          crimes_with_arrest: 1
          domestic_violence_crimes: 1
          fbi_index_crimes: 2
        - {month: 2024-02, primary_description: BATTERY, total_crimes: 1, fbi_index_crimes: 0}

  a district is reported only when its share of index crimes is over the percent:
    params: {days: 1, percent: 50}
    records:
      - &theft {Date: 2024-01-30T10:00:00Z, IUCR: 701, Arrest: false, Domestic: false, District: 3}
      - *theft
      - {<<: *theft, IUCR: 48X}
      - {<<: *theft, District: 4}
      - {<<: *theft, District: 4, IUCR: 48X}
    expect:
      anomalies:
        - start_date: 2024-01-30
          end_date: 2024-01-31
          district: 3
          fbi_index_crimes: 2
          total_crimes: 3
          fbi_crime_percentage: 66.66666667
