package bench;

/** The counts of one group in one pane; at first, of a single crime. Flink serializes it as a POJO. */
public final class Crimes {
    /** The crime's time, or the last millisecond of the pane. */
    public long time;
    public String description;
    public Long district;
    public long total;
    public long arrests;
    public long domestic;
    public long indexed;

    void add(Crimes other) {
        total += other.total;
        arrests += other.arrests;
        domestic += other.domestic;
        indexed += other.indexed;
    }

    /** A new value, because one record may be the first of several sliding windows. */
    Crimes plus(Crimes other) {
        Crimes sum = none(time, description, district);
        sum.add(this);
        sum.add(other);
        return sum;
    }

    static Crimes none(long time, String description, Long district) {
        Crimes crimes = new Crimes();
        crimes.time = time;
        crimes.description = description;
        crimes.district = district;
        return crimes;
    }
}
