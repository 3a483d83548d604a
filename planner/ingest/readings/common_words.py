"""Lists the words that describe a reading without saying whose it is.

They choose no value. They only keep a label from being taken for the name of some other thing.
"""

from planner.ingest.names import fold
from planner.ingest.vocabulary import word_set

_LEVELS = word_set(
    "lev range top head elevation content filling filled fullness stock stored amount quantity column "
    "surface percentage stand full fuell hohe hoehe tiefe inhalt volumen fullung fuellung grad menge vorrat "
    "spiegel hauteur profondeur remplissage cote marnage altura profundidad llenado lamina cota profundidade "
    "livello altezza profondita riempimento peil hoogte diepte inhoud vulling niva nivaa hojd hojde højde "
    "hoyde høyde djup dybde volym volum pinta pinnan korkeus taso tilavuus poziom wysokosc objetosc "
    "napelnienie hladina hladiny vyska objem szint magassag terfogat nivo razina visina vodostaj gladina "
    "nivelul seviye seviyesi lygis limenis tase уровень ниво рівень объем σταθμη sounding dip inventory "
    "tirante battente ketinggian tinggi muc منسوب مستوى מפלס 수위 配水池水位 水池液位 水箱液位 水箱水位"
)
_FLOWS = word_set(
    "rate discharge yield production abstraction pumped pumping delivery throughput forder foerder leistung "
    "strom zulauf ablauf zufluss abfluss entnahme schuttung fluss flujo gasto vazao portata flusso debiet "
    "flode virtaama przeplyw przepływ wydajnosc prutok prietok hozam protok pretok debi расход дебит"
)
_STATES = word_set(
    "off step duty avail can has common general sammel summary overall normal idle busy good standby active "
    "enabled enable healthy health online offline faulty service operating operation operational started "
    "working feedback condition flag not out free okay usable blocked locked interlock interlocked inhibited "
    "zustand betrieb bereit lauft laeuft lauf ein aus stufe verfugbar verfuegbar keit meldung ruck rueck "
    "stoerung fehler etat marche defaut disponible disponibilite estado marcha fallo averia ligado "
    "disponivel stato marcia guasto disponibile toestand bedrijf storing beschikbaar drift tila stan praca "
    "awaria stav chod porucha allapot uzem hiba состояние"
)
_WATER_AND_PLANT = word_set(
    "res inlet outlet intake fluid drinking potable clean clear fresh treated wasser trink rein agua eau "
    "acqua vatten vand vann vesi veden woda wody voda vody vode viz apa apei воды вода storage chamber "
    "vessel container behaelter speicher kammer becken cuve bache deposito tanque estanque reservatorio "
    "serbatoio vasca zbiornik zbiornika zbiorniku nadrz vodojem tarozo medence rezervoar rezervor sailio "
    "резервуара pumpe pompe bomba pompa pomp cerpadlo szivattyu brunnen puits forage pozo poco pozzo studnia "
    "kut motor drive vfd inverter starter contactor breaker relay switch contact controller turm chateau "
    "kelder caixa cisterna reservoar basseng bassin depo δεξαμενη νερου води vee udens vandens nuoc المياه "
    "الماء الخزان"
)
_MEASURING = word_set(
    "ultrasound ultraschall primary secondary backup momentan momentane approx nominal effective remaining "
    "used usage reference ref display indicator indication indicated monitor monitoring monitored logged "
    "sampled received detected checked rounded gauge gage transducer submersible sonar laser lidar sonic "
    "echo instrument equipment asset module measure measures measuring mess messwert ist aktuell aktueller "
    "geber fuhler mesure capteur actuel medida medicion medicao lectura leitura atual misura sensore attuale "
    "meet meting waarde varde verdi arvo pomiar hodnota meres avg average mean median mittel moyen moyenne "
    "medio media instant instantaneous momentary present now cur curr act real true net abs absolute rel "
    "relative filtered smoothed corrected compensated calibrated adjusted computed calc calculated derived "
    "estimated scaled converted processed parsed observed recorded sensed final latest last live hourly "
    "daily meas sens ana eng engineering above below over from the per for and del des der dans sea datum "
    "ground bottom floor"
)
_UNITS = word_set(
    "metre meter metro centi milli inch inches feet foot litre liter litro gallon gal mega kilo cubic cubes "
    "kubik cbm prozent procent pourcent pourcentage porcentaje percentuale perc cent second sec hour day "
    "maod masl mamsl mwc bar mbar psi"
)
_FORMATS = word_set(
    "param parameter variable var register point series feed observation entry record item sample event "
    "report update notification uplink response detail info metric environment extra root json stat tag "
    "field number num numeric integer string text bool name label key attribute property entity unnamed col "
    "array list table source default global local system custom user app application api dev iot lora wan "
    "opc server sparkplug shadow twin binary virtual generic test demo"
)
_MAKERS = word_set(
    "vega puls siemens sitrans endress hauser micropilot prosonic waterpilot promag krohne keller ellenex "
    "decentlab tekelek netvox elsys senix maxbotix pulsar grundfos danfoss wago shelly tasmota esphome "
    "arduino raspberry raspberrypi nodemcu wemos mini logo kepware ignition simulator"
)
_ALL = _LEVELS | _FLOWS | _STATES | _WATER_AND_PLANT | _MEASURING | _UNITS | _FORMATS | _MAKERS
COMMON_WORDS = frozenset(map(fold, _ALL))
